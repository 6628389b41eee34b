-- One tabulated s(θ): Wilson's, for n = 100 and the prior N(0, 1).
SELECT theta_from, theta_to, s
FROM fabtables_curves
WHERE method = 'wilson' AND penalty = 'all-in' AND level = 0.95 AND n = 100 AND mu = 0 AND tau2 = 1
ORDER BY theta_from ASC;
