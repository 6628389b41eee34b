-- Intervals joined to another table: the counties whose lower limit exceeds 20%.
CREATE OR REPLACE TEMP TABLE estimates AS
FROM read_csv('examples/counties.csv', types = {'code': 'VARCHAR'});
CREATE OR REPLACE TEMP TABLE county_poverty AS
SELECT code, poverty FROM read_csv('examples/screening.csv', types = {'code': 'VARCHAR'});

SELECT code, poverty, n, y, fab_lower, fab_upper, fab_source
FROM fab_annotate('estimates') JOIN county_poverty USING (code)
WHERE fab_lower > 0.2
ORDER BY fab_lower DESC;
