"""The data themselves, folded on each candidate's track and against time, for people to judge the candidates by."""
