"""The same relaxation for user models, whose arms are MDPs of any structure.

The objective and every constraint are linear in a user's signals. So the prices only set a weight
for each signal, and each arm minimises the long-run mean of its weighted signals. A slot has the
same price in every phase.

    sizes             counts an arm's states before it is built, and refuses one that is too large
    arms              builds each distinct user's MDP as sparse matrices
    equations         evaluates a policy of an arm, by sparse LU factorisation
    policy_iteration  solves an arm for given weights
    proof             bounds an arm's value from below, whatever policy iteration found
    dual              sums the arms into the dual function g
    search            maximises g with `dual_search`, for the bound and for infeasibility
    whittle_index     the Whittle indices of an arm with one way to send
"""
