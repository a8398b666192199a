source: file
samples: null         # at most this many; null is all
batch_size: null      # null: chosen to fit memory in evaluation, 64 in training
gain_error: 0.0       # estimation error: models see the estimate, rates use the truth
angle_error_deg: 0.0

path: ???             # .npz or .mat, with paths or with H_tr, H_ti and H_ir
degrees: false        # the file's angles are in degrees
axes: null            # order of the axes where their sizes leave it open: such as rckn, or ln for paths
split: all            # the users to evaluate: all, train, validation or test
fractions: [0.7, 0.1, 0.2]   # shares of the users for training, validation and test
