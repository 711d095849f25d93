"""The methods, as plain functions of arrays: no Beam, no I/O and no wall clock."""
