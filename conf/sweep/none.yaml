name: null            # for the results and the figure's file; null is the key
key: null             # a system.* or data.* setting, or a list of them that move together
values: []
label: null           # of the horizontal axis
scale: linear         # linear, log, or category for evenly spaced points
by: null              # a second setting, for a grid
by_values: []
