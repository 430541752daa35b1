"""The native export: a plan for the C++ runtime, in float32 or calibrated to int8."""
