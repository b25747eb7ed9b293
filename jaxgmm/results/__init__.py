"""What the verbs return, and how it is shown: frames, summaries and plots.

Results hold NumPy arrays with the batch's axes in front, and no statistics of their own. It may
import `errors`, `kernels`, `engine` and `inputs`.
"""
