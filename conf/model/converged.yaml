# @package models.converged
_target_: irstorch.Converged
