"""Scoring on CUTEst (Gould, Orban and Toint), through S2MPJ (Gratton and Toint)."""
