# @package models.unfolded
_target_: irstorch.UnfoldedRefiner
