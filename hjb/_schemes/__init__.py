"""Marching the value function backward on one grid."""
