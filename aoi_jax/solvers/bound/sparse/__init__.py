"""The arms of any user model, as sparse matrices. A slot has the same price in every phase.

arm               builds one user's MDP
equations         evaluates a policy of an arm, by sparse LU factorisation
policy_iteration  solves an arm for given weights
proof             bounds an arm's value from below, whatever policy iteration found
whittle_index     the Whittle indices of an arm with one way to send
group             offers all that as the `Arms` of a group
"""
