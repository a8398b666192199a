# @package models.random_irs
_target_: irstorch.RandomIRS
seed: ${seed}
