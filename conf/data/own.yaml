# A channel model of your own: data=my_module.MyModel, and its arguments as data.model.NAME=
source: own
samples: 10000        # test channels
model:
  _target_: ???       # the import path of its class
