-- From CmdStan's CSV files of cell rates to an interval and a verdict for each school, by name.
WITH draws AS (FROM fab_read_draws('examples/chain-*.csv', variable := 'theta'))
SELECT name, n, estimate, posterior_mean, fab_lower, fab_upper, fab_p, fab_versus
FROM fab_summarize('draws', 'examples/grades.csv')
JOIN 'examples/schools.csv' USING (domain)
ORDER BY name ASC;
