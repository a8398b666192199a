_target_: null   # halves every optimizer.half_life_steps, so a run can be extended
