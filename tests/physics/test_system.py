import dataclasses
import math

import pytest
import torch

import irstorch as it


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"streams": 5}, "streams=5 needs as many RF chains"),
        ({"rx_chains": 3}, "rx_chains=3"),
        ({"rx": (1, 2)}, "rx_chains=4 exceeds the 2 antennas"),
        ({"irs": (0, 4)}, "each side of irs"),
        ({"tx": 64}, "horizontal, vertical"),
        ({"tx": (8.5, 8)}, "whole number"),
        ({"irs": (10**5, 10**5)}, "past the limit"),
        ({"subcarriers": 0}, "subcarriers"),
        ({"subcarriers": True}, "subcarriers"),
        ({"power_dbm": math.nan}, "power_dbm"),
        ({"power_dbm": "40"}, "power_dbm"),
        ({"power_dbm": torch.ones(2, 2)}, "power_dbm"),
        ({"power_dbm": torch.tensor([math.inf])}, "power_dbm"),
        ({"noise_dbm": -math.inf}, "noise_dbm"),
        ({"spacing": 0}, "spacing"),
        ({"bandwidth_hz": -1}, "bandwidth_hz"),
        ({"irs_bits": 0}, "irs_bits"),
    ],
)
def test_impossible_systems_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        it.System(**settings)


def test_a_system_is_an_immutable_value():
    assert {it.System(tx=[8, 8], power_dbm=40)} == {it.System()}
    with pytest.raises(dataclasses.FrozenInstanceError):
        it.System().streams = 2
