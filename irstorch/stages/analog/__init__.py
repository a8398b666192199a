"""Analog beams: selection, matching pursuit, hybrid factorisation and monopulse beams."""
