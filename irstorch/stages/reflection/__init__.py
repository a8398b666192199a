"""The IRS stage of a design: aligning the IRS with the strongest pair of paths."""
