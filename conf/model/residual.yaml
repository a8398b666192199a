# @package models.residual
_target_: irstorch.ResidualRefiner
