source: file
samples: null         # at most this many; null is all

path: ???             # .npz, .npy, .mat, .pt or a folder of them, with paths or with H_tr, H_ti and H_ir
names: null           # the file's own names, as {H_tr: chan.Hd, H_ti: G}; null for an absent link
layout: null          # each matrix's own axes, as {H_tr: ntu, H_ti: ntm, H_ir: nmu}
conjugate: []         # the arrays that are stored conjugated
hermitian: []         # the matrices that are stored as conjugate transposes
degrees: false        # the file's angles are in degrees
elevation: false      # its *_zen angles are measured from the horizon
axes: null            # order of the axes where their sizes leave it open: such as rckn, or ln for paths
split: all            # to evaluate: all that no model has learned from; or train, validation or test
fractions: [0.7, 0.1, 0.2]   # shares of the users for training, validation and test
