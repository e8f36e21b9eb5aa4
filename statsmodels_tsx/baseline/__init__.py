"""The baseline of ``adjust=``: a prediction of each row that its flip cannot have moved.

Three steps each take out what they can predict: the calendar, the other units in the same period,
and the unit's own rows before the flip began. Once fitted they are one linear map for each lag.
Arrays are ``[..., unit, period]`` on one regular grid of periods, with any history first.
"""
