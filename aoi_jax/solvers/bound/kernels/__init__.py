"""The arms of simple users, which are solved in batches and far quicker than sparse ones.

arrays         the parameters of a batch of such arms
arm_dp         their Bellman step
age_dp         one sweep over the ages of a user with `Structure.latest_update`
age_policy     policy iteration with those sweeps
whittle_index  the Whittle indices of those users
ages           offers all that as the `Arms` of a group
deadline_dp    one pass through the frame of a user with `Structure.frame_queue`
"""
