# @package models.no_irs
_target_: irstorch.NoIRS
