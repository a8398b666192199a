"""The rate's gradient in the phase shifters, in closed form, and the step that it gives.

These serve the ideal surface. They do not call autograd, so that models built on them run under inference
mode.
"""
