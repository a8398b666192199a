name: null            # for the results and the figure's file; null is the key
key: null             # a setting of the system, the data, the pilots, the problem or the models, or a list of them that move together
values: []            # of that setting
label: null           # of the horizontal axis
scale: linear         # linear, log, or category for evenly spaced points
by: null              # a second setting, for a grid
by_values: []         # of the second setting
