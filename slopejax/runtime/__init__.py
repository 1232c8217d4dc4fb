"""Compiling, devices and derivatives of kernels. Knows no slopes."""
