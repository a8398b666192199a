"""Iterative designs: in closed form for the ideal surface, and through autograd for any problem."""
