# @package models.subspace
_target_: irstorch.Subspace
