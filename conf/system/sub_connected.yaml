defaults:
  - paper
  - _self_

tx_analog: sub_connected
rx_analog: sub_connected
