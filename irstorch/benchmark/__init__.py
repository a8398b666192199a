"""What ``irstorch-benchmark`` measures, and the two reference implementations that it compares with."""
