"""Least squares in one box, on scattered samples or on a grid."""
