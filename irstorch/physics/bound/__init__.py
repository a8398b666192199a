"""A channel combined with a system, which is the form that every design works on."""
