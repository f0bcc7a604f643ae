"""The time scales that advance between visits and in every prediction. Other columns hold their value."""

CLOCKS = ("age", "time")
