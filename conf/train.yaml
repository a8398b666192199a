defaults:
  - _self_
  - benchmark
  - system: paper
  - data_options
  - data: synthetic
  - optimizer: adam
  - schedule: halving
  - recipe: null
  - task: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model: null                # a name, or model._target_=module.Class; model.FIELD= sets an argument. By default it suits the rest
task: null                 # a named benchmark, which fixes the system, the data and the pilots
seed: 0                    # of the training channels and of the initial weights
test_seed: 0               # of the validation and test channels, as seed is in evaluation
dtype: float32             # the real precision: float32 or float64
backend: auto              # the device's kernels where they serve; or native (C++), triton, or torch
surface: ideal             # lossy, tabulated, beyond_diagonal, active, star, or module.Class; surface.FIELD= sets an argument
objective: sum_rate        # proportional_fair, max_min, energy_efficiency, min_power, or module.name; likewise
metrics: {}                # further columns: metrics.NAME=beampattern_gain, bit_error_rate, or module.name; metrics.NAME.FIELD= likewise
constraints: {}            # constraints.NAME.at_least= or .at_most=, for a metric, rate, user_rates or radiated_watts
train_power_dbm: [30, 65]  # drawn for each sample; one number; or null for the system's, at which the test runs
validation_power_dbm: train   # likewise for validation; train is the same as in training
variants: []               # changes to the system or the errors that batches take in turn, such as {irs_bits: 1}
baseline: null             # the model that the closing table's gain is paired with; null is the expert
validation_samples: 1024   # channels in the validation set
init: null                 # start from shipped weights, such as unfolded, or from a checkpoint
teacher: null              # a model to imitate first, such as expert, or a checkpoint
teacher_steps: null        # for so many steps; null is a third of trainer.max_steps
log_each_gradient: false   # each parameter's gradient norm in TensorBoard, beside the total
resume: null               # continue the run of this checkpoint, with its settings
output_dir: outputs/train/${now:%Y-%m-%d_%H-%M-%S-%f}   # where the run goes
overwrite: false           # replace the run that output_dir holds

pilots:                    # the link of a model that designs from pilots; null is the model's own
  slots: null              # pilot slots
  symbols: null            # pilot symbols in one slot
  feedback: null           # coherent by default; incoherent, or power
  drift_deg: null          # of the phase from slot to slot, which the model is not told
  know_ti: null            # false hides the paths from TX to IRS
  uplink_snr_db: null      # of one user of a group; by default system.power_dbm - system.noise_dbm
  coherence_symbols: 10000 # of which the pilots take their share in net_rate

optimizer:
  learning_rate: 0.01      # at the first step
  half_life_steps: 400     # steps in which the learning rate halves, under schedule=halving

trainer:                   # passed to lightning.Trainer; add others with +trainer.NAME=
  max_steps: 1500          # optimiser steps, also under gradient accumulation
  val_check_interval: 100  # steps between validations, and between checkpoints
  gradient_clip_val: 0.3   # the largest norm of the gradient
  log_every_n_steps: 10    # steps between the points of TensorBoard's training curves
  accelerator: auto        # cuda if there is one, or else cpu
  devices: 1               # processes on each node
  num_nodes: 1             # machines

hydra:
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  output_subdir: null
  job:
    chdir: false
  help:
    template: |
      Train a model. Change any setting below with key=value:

        (no settings)                                 a first run: a network learns to allow for errors in the angles
        task=jiang2021 pilots.slots=3                 a network learns to serve three users from pilots
        model=gnn  model=lstm  model=risnet           a published network, sized for any data, system and pilots
        teacher=expert                                imitate another model first
        model=residual  +model.hidden=32              which model, and its arguments
        model._target_=my_module.MyModel              your own nn.Module
        model=my_module.MyIRS+pe_altmin               a two-stage design with your network as one step
        trainer.max_steps=500  trainer.devices=2      length, and processes under DDP
        data=file data.path=PATH init=unfolded        fine-tune the shipped weights on your channels
        model=robust data.angle_error_deg=5           train and test for other errors
        +experiment=pilots data=file data.path=PATH   learn to find the users of your site from pilots
        +experiment=tracking                          learn to follow moving users, from tracks
        data.users=4 system=single_antenna            train for groups of users
        model=general surface=lossy objective=NAME    train for any surface and objective
        optimizer=adamw schedule=cosine               or any class, by optimizer._target_ and schedule._target_
        system.irs_bits=1                             train through the quantiser
        resume=DIR/checkpoints/last.ckpt              continue a run

      Choices:

      $APP_CONFIG_GROUPS
      Settings of this run, which --cfg job prints alone:
