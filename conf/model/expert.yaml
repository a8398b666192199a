# @package models.expert
_target_: irstorch.Expert
