"""The shipped studies, against their limits."""

import tempfile

from commands import run, within

STUDIES = {
    "media-paper": 300,
    "svir-paper": 300,
    "education-paper": 300,
    "dengue-paper": 300,
    "media-regimes": 900,
}


def measure():
    with tempfile.TemporaryDirectory() as folder:
        run("run svir", folder)  # compiles the kernels that all studies share
        rows = []
        for study, limit in STUDIES.items():
            rows.append(within(f"`hjb run {study}`", run(f"run {study}", folder)[0], limit, "s"))
    return rows
