"""Draws that PyMC made, brought into hetgen."""
