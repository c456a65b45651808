"""Every chart that payoffdsl draws. No other package imports Matplotlib.

Charts take plain numbers and dates, so the desk's answers and the pages can both use them.
Matplotlib is slow to import, so the desk imports these modules only when it is about to draw.
"""
