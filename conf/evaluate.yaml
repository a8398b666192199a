defaults:
  - _self_
  - benchmark
  - system: paper
  - data_options
  - data: synthetic
  - sweep: none
  - task: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model: ${benchmark.models}   # one name or a list; a learned model's name means its shipped weights
models: {}              # models.NAME.FIELD= sets an argument, and models.NAME._target_= adds your own class
task: null              # a named benchmark, which fixes the system, the data and the pilots; or a YAML file of your own
seed: 0                 # of the test channels
dtype: float32          # the real precision: float32 or float64
backend: auto           # the device's kernels where they serve; or native (C++), triton, or torch
surface: ideal          # lossy, tabulated, beyond_diagonal, active, star, or module.Class; surface.FIELD= sets an argument
objective: sum_rate     # proportional_fair, max_min, energy_efficiency, min_power, or module.name; likewise
metrics: {}             # further columns: metrics.NAME=beampattern_gain, bit_error_rate, or module.name; metrics.NAME.FIELD= likewise
constraints: {}         # constraints.NAME.at_least= or .at_most=, for a metric, rate, user_rates or radiated_watts
baseline: null          # the model that the gain is paired with; null is the expert
checkpoint: null        # a trained model; a list of them; or {NAME: PATH, ...}, where a list of paths is one row for several seeds
checkpoint_class: null  # its class, if that is not irstorch's own; for several, a list or {NAME: CLASS, ...}
output_dir: outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S-%f}   # where the results go
overwrite: false        # replace the run that output_dir holds

pilots:                 # for the models that design from pilots; null is each model's own
  slots: null           # pilot slots; by default 16
  symbols: null         # pilot symbols in one slot; by default 64
  feedback: null        # coherent by default; incoherent, or power
  drift_deg: null       # of the phase from slot to slot, which the models are not told; by default 0
  know_ti: null         # false hides the paths from TX to IRS
  uplink_snr_db: null   # of one user of a group; by default system.power_dbm - system.noise_dbm
  coherence_symbols: 10000   # of which the pilots take their share in net_rate

figure:
  style: default        # default, or ieee: one column of a paper
  kind: mean            # mean; or cdf: the distribution at each point of a sweep; or on tracks, time
  x: null               # a column of the results, such as a metric, for the horizontal axis
  y: null               # likewise for the vertical axis

save:
  rates: false          # each channel's rate
  designs: false        # each model's designs
  channels: false       # the channels that they were scored on; to train on them, add data.split=train
  patterns: false       # each model's few-bit IRS in a CSV file: hex, bits or states
  format: npz           # of the saved files: npz or mat

trainer:
  accelerator: auto     # cuda if there is one, or else cpu
  devices: 1            # processes on each node
  num_nodes: 1          # machines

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
      Compare beamforming designs on the same channels. Change any setting below with key=value:

        model=expert  'model=[expert,mo,converged]'   which designs; a learned one has its shipped weights
        'model=[aligned+omp,sdr+pe_altmin]'           two-stage designs, as IRS+BEAMS or IRS+BEAMS+BASEBAND
        system.tx_analog=sub_connected                another analog architecture; or digital
        system.power_dbm=50  'system.irs=[32,32]'     the hardware and the link budget
        data.samples=1000  seed=1                     the size and seed of the test set
        data=munich  or  data=file data.path=PATH     ray-traced channels, or your own
        data=rician system.snr_db=-20                 fading matrices
        data.block_direct=true                        let the IRS carry the link
        'model=[beam_sweep,active]' pilots.slots=8    designs from pilots
        pilots.feedback=power pilots.know_ti=false    a link that reports powers alone
        data=log data.path=PATH model=greedy          a channel fitted to a real surface's readings
        data.users=4 system=single_antenna            several users
        data.frames=20 data.correlation=0.9           tracks; data.delay_frames=1 delays the CSI
        task=tracking  or  sweep=speed                moving users, and models that follow them
        surface=lossy surface.floor=0.5               another surface
        objective=proportional_fair                   another objective, for converged, general and the table
        data.coupling=dipoles  or  data=two_surfaces  mutual coupling, or two surfaces in series
        constraints.user_rates.at_least=1             a constraint, for converged, general and the table
        checkpoint=PATH                               add a model that you trained
        'checkpoint.mine=[A,B,C]' baseline=mo         several training seeds as one row; the gain over any model
        task=jiang2021                                a named benchmark, with its published figures
        sweep=power                                   one of the paper's figures
        sweep.key=data.paths 'sweep.values=[2,4,8]'   a sweep of any system or data setting
        sweep.key=model.steps 'sweep.values=[1,10]'   a sweep of the models' own argument
        figure.style=ieee                             a figure for one column of a paper
        save.designs=true save.format=mat             export the designs
        trainer.devices=2                             share the channels among processes
        output_dir=DIR                                the same DIR continues an interrupted sweep

      Choices:

      $APP_CONFIG_GROUPS
      Settings of this run, which --cfg job prints alone:
