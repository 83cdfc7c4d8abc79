"""Tables of parameters, breeding values and rankings."""
