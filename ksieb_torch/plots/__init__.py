"""Each figure once, drawn on axes that the report, TensorBoard or a notebook supplies.

Matplotlib's object API only, so there is no global state. Nothing is imported here, so that the
command can use ``labels`` without loading torch.
"""
