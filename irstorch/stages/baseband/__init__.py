"""The baseband: water-filling and the geometric mean for one user, and linear precoders for several."""
