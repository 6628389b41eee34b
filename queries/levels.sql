-- The levels of fab_contrast's `across` column: their order, and which pairs are independent.
-- fabtables/_layout/periods.py parses more labels. Where these rules cannot tell, they raise an
-- error.

-- Returns the time of a number or of a date or timestamp that starts with a four-digit year. The cast
-- alone would read 30/12/22 as a date in the year 30.
CREATE MACRO fabtables_parse_time(label) AS
CASE WHEN regexp_matches(label, '^[12]\d{3}[-/]\d\d?[-/]\d\d?($|[ T]\d\d?:)')
    THEN epoch(TRY_CAST(label AS TIMESTAMP))
    WHEN isfinite(TRY_CAST(label AS DOUBLE)) THEN TRY_CAST(label AS DOUBLE) END;

-- Returns one row, whose error_message is set if `time` may not order rows of (label, time,
-- level_row_id, is_date_type) chronologically.
--
-- DuckDB's CSV reader guesses a date format, and reads 30/12/22 as 2030-12-22. So dates are refused
-- if an exchange of their fields gives another order, and either the file has two-digit years or the
-- exchanged dates are the more regular series.
CREATE MACRO fabtables_check_period_order(p_levels, p_source, p_header, p_trust_input) AS TABLE
WITH fabtables_date_fields AS (
    SELECT time, strftime(TRY_CAST(label AS TIMESTAMP), '%y %m %d %H%M%S') AS fields
    FROM query_table(p_levels) WHERE is_date_type
), fabtables_readings AS (
    SELECT time, unnest(range(4)) AS reading, unnest([time,
        epoch(try_strptime(fields, '%d %m %y %H%M%S')), epoch(try_strptime(fields, '%m %d %y %H%M%S')),
        epoch(try_strptime(fields, '%y %d %m %H%M%S'))]) AS new_time
    FROM fabtables_date_fields
), fabtables_reading_spans AS (
    SELECT reading, min(gap) < 0 AS is_reordered, max(new_time) - min(new_time) AS span,
        span / min(sorted_gap) AS step_count, count(*) AS period_count
    FROM (
        SELECT *, new_time - lag(new_time) OVER (PARTITION BY reading ORDER BY time ASC) AS gap,
            new_time - lag(new_time) OVER (PARTITION BY reading ORDER BY new_time ASC) AS sorted_gap
        FROM fabtables_readings)
    GROUP BY reading HAVING count(new_time) = count(*)
), fabtables_file_dates AS (
    SELECT count(*) > 0 AS has_short_years
    FROM read_text(CASE WHEN regexp_matches(p_source, '(?i)\.(csv|tsv)$') THEN [p_source] ELSE [] END)
    WHERE regexp_matches(content, '(^|[\n,;\t|"])\d\d?[-/.]\d\d?[-/.]\d\d($|[\s,;|"])')
), fabtables_label_checks AS (
    SELECT count(DISTINCT time) < count(*) AS has_no_time, arg_min(label, level_row_id) AS example,
        -- Months such as 1.2024 and 2024.1, and dates such as 30122022.
        bool_or(regexp_full_match(label, '\d\d?\.(19|20)\d\d?|(19|20)\d\d\.\d*[1-9]'))
            OR bool_and(regexp_full_match(label, '\d{1,4}(19|20)\d\d'))
                AND NOT bool_and(regexp_full_match(label, '(19|20)\d\d(\d\d)+')) AS is_date_code,
        -- Years such as 99 and 00, and weeks such as 52 and 1.
        max(time) < 100 AND CASE
            WHEN regexp_matches(p_header, '(?i)year|\byr') THEN max(time) - min(time) > 50
            WHEN regexp_matches(p_header, '(?i)week|\bwk|month|quarter|\bqtr')
                THEN list(time ORDER BY level_row_id ASC)
                    NOT IN (list(time ORDER BY time ASC), list(time ORDER BY time DESC))
        END AS may_wrap
    FROM query_table(p_levels)
)
SELECT CASE
    WHEN has_no_time OR is_date_code AND NOT p_trust_input
        THEN 'previous needs periods that are distinct numbers, or dates such as 2022-12-30, and '
            || p_header || ' has labels such as ' || example
            || '. Convert them, as with strptime, or use fabtables contrast'
    WHEN p_trust_input THEN NULL
    WHEN may_wrap THEN 'the numbers in ' || p_header || ' may restart with each year or century. '
        || 'Add the full year to them, or if their numeric order is right, add trust_input := true'
    WHEN EXISTS (
        FROM fabtables_reading_spans AS exchanged, fabtables_reading_spans AS given
        WHERE given.reading = 0 AND exchanged.is_reordered AND (has_short_years
            OR exchanged.step_count <= given.step_count AND (exchanged.span < given.span / 2
                OR given.period_count > 2 AND exchanged.step_count < 1.15 * (given.period_count - 1))))
        THEN 'the dates in ' || p_header || ', such as ' || example || ', may have been read in the '
            || 'wrong format. Read the file with one, as in read_csv(..., dateformat = ''%d/%m/%y''), '
            || 'or if they are right, add trust_input := true'
END AS error_message
FROM fabtables_label_checks, fabtables_file_dates;

-- Adds `span` to rows of (label): the months from span.start up to span.stop that the label may
-- cover. It is NULL if the label has no year. A label for a day or a week gets its month or year.
CREATE MACRO fabtables_add_period_spans(p_levels) AS TABLE
WITH fabtables_normalized_labels AS (
    SELECT *, regexp_replace(translate(lower(label), '–—', '--'), 'fy ?''?(\d\d)\b', 'fy20\1', 'g')
        AS period_text
    FROM query_table(p_levels)
), fabtables_label_parts AS (
    SELECT *,
        list_filter(regexp_extract_all(period_text, '\d+'),
            lambda digits: regexp_full_match(digits, '(1[89]|20)\d\d'))::INTEGER[] AS years,
        TRY_CAST(regexp_extract(period_text, '\d\s*(?:[-/_]|to)\s*(?:fy)?(\d\d)\D*$', 1) AS INTEGER)
            AS short_year,
        (short_year - years[-1] % 100 + 100) % 100 AS year_offset,
        regexp_extract(period_text, '(\d\d)[-/_](?:\d\d)?(\d\d)\D*$', ['first', 'second']) AS year_pair,
        list_transform(
            regexp_extract_all(period_text, '\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)'),
            lambda name: instr('janfebmaraprmayjunjulaugsepoctnovdec', name) // 3) AS months,
        regexp_extract_all(period_text, 'q(?:uarter|tr)? ?([1-4])', 1)::INTEGER[] AS quarters,
        regexp_matches(period_text, '\d{4}[-/.](0?[1-9]|1[0-2])[-/.]\d\d?($|[ t])') AS is_date,
        regexp_full_match(period_text, '\d{4}[-/_](0[1-9]|1[0-2])') AS may_be_month,
        regexp_matches(period_text, '\bye\b|(year|12 months?) (end|to)') AS is_year_ending
    FROM fabtables_normalized_labels
), fabtables_year_ranges AS (
    -- 2010-12 is a range of years only if the column's other such labels have the same length.
    SELECT *, NOT is_date AND year_offset BETWEEN 1 AND 30 AND (NOT may_be_month
            OR count(DISTINCT CASE WHEN may_be_month THEN year_offset END) OVER () = 1)
            AS has_short_year,
        years[-1] + CASE WHEN has_short_year THEN year_offset ELSE 0 END AS last_year,
        -- 2019/20 is one fiscal year, and 2019 - 20 is two calendar years.
        last_year > years[1] AND len(months) = 0 AND NOT is_date
            AND (TRY_CAST(year_pair.first AS INTEGER) + 1) % 100
                = TRY_CAST(year_pair.second AS INTEGER) AS is_fiscal,
        12 * (last_year - coalesce(is_fiscal, false)::INTEGER)
            + coalesce(months[-1] + 1, 3 * quarters[-1], 12) AS stop
    FROM fabtables_label_parts
)
SELECT l.*, span FROM query_table(p_levels) AS l LEFT JOIN (
    SELECT label, {
        'start': CASE WHEN is_year_ending THEN stop - 12
            ELSE 12 * years[1] + coalesce(months[1], 3 * quarters[1] - 3, 0) END,
        'stop': stop,
        -- False for a label that may be a part of its span, or a category in it.
        'is_whole': regexp_matches(period_text, '^[fscy ]*\d{4}$| (-|to) ') OR stop - 12 * years[1] > 12
    } AS span
    FROM fabtables_year_ranges WHERE len(years) > 0
) USING (label);

-- The keywords of fabtables/_validation/sum_search/label_hints.py.
CREATE MACRO fabtables_is_total_label(label) AS
regexp_full_match(lower(label), '((grand|sub|overall)[- ]?)?(totals?|totale[ns]?|totaal|totalt'
    || '|(ins)?gesamt|summe)|razem|ogółem|итого|всего|[合小総总][计計]?|(.* - )?(all|total|both) .*'
    || '|(sub-?)?totals?\b.*|.*\w\W+(sub-?)?totals?|.*\bpooled data\b.*|sum|both|persons|national|t'
    || '|(state|nation|country)-?wide|ensemble|tous|todos|(.*[(,:-] ?)?(all|overall|combined|pooled)'
    || '|(whole|entire) .*');

-- Returns each level of `across` that is compared, with its baseline and the id of its first row.
CREATE MACRO fabtables_assign_baselines(p_rows, p_baseline, p_source, p_header, p_trust_input)
AS TABLE
WITH fabtables_levels AS MATERIALIZED (
    SELECT level_key, arg_min(label, id) AS label, min(id) AS level_row_id,
        fabtables_parse_time(min(label)) AS time, bool_or(is_date_type) AS is_date_type
    FROM query_table(p_rows) WHERE label IS NOT NULL GROUP BY level_key
), fabtables_named_baseline AS (
    SELECT max(level_key) FILTER (level_key = fabtables_normalize_label(p_baseline)) AS named_key,
        array_to_string(list(label ORDER BY level_row_id ASC)[:30], ', ') AS level_names
    FROM fabtables_levels
), fabtables_level_pairs AS (
    SELECT *, CASE
        WHEN named_key IS NOT NULL THEN named_key
        WHEN p_baseline::VARCHAR <> 'previous' THEN error('fab_contrast: the baseline is never '
            || p_baseline::VARCHAR || '. Give previous, or one of ' || level_names)
        WHEN error_message IS NOT NULL THEN error('fab_contrast: ' || error_message)
        ELSE lag(level_key) OVER (ORDER BY time ASC) END AS base_key
    FROM fabtables_add_period_spans('fabtables_levels'), fabtables_named_baseline,
        fabtables_check_period_order('fabtables_levels', p_source, p_header, p_trust_input)
), fabtables_with_baselines AS MATERIALIZED (
    FROM fabtables_level_pairs
)
SELECT l.level_key, l.label, l.level_row_id, l.time, b.label AS base, l.base_key,
    l.named_key IS NULL OR l.span IS NOT NULL AND b.span IS NOT NULL AS are_periods
FROM fabtables_with_baselines AS l JOIN fabtables_with_baselines AS b ON b.level_key = l.base_key
WHERE CASE
    WHEN l.level_key = l.base_key THEN false
    WHEN NOT p_trust_input AND l.span.start < b.span.stop AND b.span.start < l.span.stop
        AND (l.span <> b.span OR l.span.is_whole)
        THEN error('fab_contrast: the periods ' || b.label || ' and ' || l.label || ' overlap, and '
            || 'so share their events. Choose some that do not, or if these do not, add '
            || 'trust_input := true')
    ELSE true END;

-- Returns one row, or raises an error if a pair of levels is a total and one of its parts. A total
-- has a total's label, or is the sum of the other levels in at least
-- half of the areas. `p_pairs` has a row for each area in each pair.
CREATE MACRO fabtables_check_level_totals(p_rows, p_pairs, p_trust_input) AS TABLE
WITH fabtables_area_sums AS (
    -- Causes of death, unlike sexes, share one exposure.
    SELECT arg_max(label, events) AS label, group_id, count(*) >= 3 AND max(events) > 0
        AND 2 * max(events) = sum(events)
        AND (abs(2 * arg_max(e, events) / sum(e) - 1) < 0.01 OR min(e) = max(e)) AS is_sum
    FROM query_table(p_rows) WHERE label IS NOT NULL GROUP BY group_id, area_key
), fabtables_summed_levels AS (
    SELECT list(label) AS summed_labels FROM (
        SELECT label FROM fabtables_area_sums GROUP BY group_id, label
        QUALIFY count(*) FILTER (is_sum)
            >= greatest(3, sum(count(*)) OVER (PARTITION BY group_id) / 2))
), fabtables_pair_sizes AS (
    -- A label such as T or Both may be a category, so the sizes must agree with it.
    SELECT label, base, are_periods,
        avg((e1 >= e0)::INTEGER) >= 0.9 OR regexp_matches(label, '(?i)^(all|total)\b') AS is_larger,
        avg((e0 >= e1)::INTEGER) >= 0.9 OR regexp_matches(base, '(?i)^(all|total)\b') AS is_smaller
    FROM query_table(p_pairs) GROUP BY group_id, label, base, are_periods
), fabtables_nested_pairs AS (
    SELECT min(CASE
        WHEN is_larger AND fabtables_is_total_label(label) AND NOT fabtables_is_total_label(base)
            OR NOT are_periods AND list_contains(summed_labels, label)
            THEN label || ' is a total that includes ' || base
        WHEN is_smaller AND fabtables_is_total_label(base) AND NOT fabtables_is_total_label(label)
            OR NOT are_periods AND list_contains(summed_labels, base)
            THEN base || ' is a total that includes ' || label END) AS error_message
    FROM fabtables_pair_sizes, fabtables_summed_levels
)
SELECT true AS are_independent FROM fabtables_nested_pairs
WHERE CASE WHEN error_message IS NULL OR p_trust_input THEN true
    ELSE error('fab_contrast: ' || error_message || ', so the two are not independent. Exclude it, '
        || 'or if it is not a total, add trust_input := true') END;
