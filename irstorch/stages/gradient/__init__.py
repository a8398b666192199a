"""The rate's gradient in the phase shifters, in closed form, and the step that it gives.

These serve the ideal surface. They use no autograd, so that models built on them run under inference mode.
"""
