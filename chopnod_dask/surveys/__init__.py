"""Many fields in one run, which survives bad fields, lost workers and its own death.

Start reading at `run.py`. `scan.py` finds the fields, `dispatch.py` hands them to the workers, and `task.py`
reconstructs one. All state lies in the files that `folder.py` names, from which `status.py` and `reporting/`
work.
"""
