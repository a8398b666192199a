# @package models.gmd
_target_: irstorch.GMD
