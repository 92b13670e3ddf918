"""Writing kernels, and running them on threads."""

from hjb._compile.jit import clip, inline, kernel, larger, part, smaller
from hjb._compile.rows import LANES, WIDTH, block, call, row_function
from hjb._compile.threads import thread_count
