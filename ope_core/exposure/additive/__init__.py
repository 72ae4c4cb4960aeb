"""A reward that is known only for the whole slate, taken to add over its slots.

    E[r | x, slate] = b(x) + Σ_l θ_l g(x, a_l)

`columns` describes slates to the model, `model` fits it, `correction` has the pseudo-inverse in its
exposure form, and `scorer` takes the sums that the estimate by exposure reads.
"""
