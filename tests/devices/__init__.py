"""Accelerators, their compilers, and several devices and hosts."""
