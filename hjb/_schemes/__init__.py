"""Time stepping on one grid."""
