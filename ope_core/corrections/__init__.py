"""The reward model's estimate of a lift, and the corrections that the log's randomisation allows.

With q̂ the model's prediction and W a correction's weight of each logged slot, every estimate is

    T = E_n[ the model's value of the policy less that of the baseline + Σ_l W_l (r_l − q̂_l) ]

`families` and `totals` give W. `step` adds what carries the fit's own error into the sums, and
`comparison` takes them. `models` fits all that a night needs.
"""
