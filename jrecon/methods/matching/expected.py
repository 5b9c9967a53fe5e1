def expected_goals(problem):
    return ()
