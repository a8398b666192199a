# @package models.mo
_target_: irstorch.MO
