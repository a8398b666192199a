# @package _global_
defaults: [active]
