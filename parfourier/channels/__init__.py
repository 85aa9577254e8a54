"""Multi-channel radio data: flatten and clean the band, dedisperse it, and find each signal's DM.

`jobs/raw_pipeline.py` calls the steps in this order:

1. `plan.py` chooses the DM trials.
2. `band.py` cleans the data, in the two passes of `bandpass.py` and `undispersed.py`.
3. `dedispersion.py` adds up the channels for each trial, and `series.py` makes a time series of that.
4. `hits.py` scores the detections of all the trials, and `leads.py` chooses which to measure.
5. `folds.py` folds the subbands of each candidate, and `dm_fit.py` fits its DM to them.

`beam.py` holds a cleaned band for steps 3 and 5.
"""
