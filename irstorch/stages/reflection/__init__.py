"""The IRS: aligning it with one pair of paths, sharing it among several, and a digital ascent on it."""
