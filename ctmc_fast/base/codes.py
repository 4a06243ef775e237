"""Every note's code, with the class of its warning and its meaning.

A code is promised to users for good. One that has a class may still be given as a plain note, where the matter could
not move the result. The manual's reference shows this file.
"""

_CONVERGENCE, _DATA, _FIT, _PRECISION = "ConvergenceWarning", "DataWarning", "FitWarning", "PrecisionWarning"

WARNING_OF: dict[str, str | None] = {
    # --- Anywhere ---
    "no_effect": _DATA,  # An option, a column or a forecast that you gave changes nothing.
    "column_not_used": _DATA,  # A column that could change the result was not used.
    "labels_matched": None,  # Labels that are spelt differently were matched with each other.
    "unclassified": None,  # The note was given as plain text, or saved before notes had codes.
    # --- Reading any file ---
    "what_was_read": None,  # This lists the columns that were read, with their units.
    "blanks_as_zero": None,  # Empty cells were read as zero.
    "cells_not_checked": _DATA,  # A sheet could not be searched for error cells, so any were read as blanks.
    "column_chosen": None,  # One of several columns that could serve was chosen.
    "column_read": _DATA,  # A column was given a role that its name did not make certain.
    "column_skipped": None,  # A column, such as one of totals, was left out.
    "dashes_as_zero": _DATA,  # Dashes were read as zero.
    "date_order": None,  # Dates were read with the day, or the month, first.
    "decimal_mark": None,  # A point or comma was read as a separator of thousands.
    "doubtful_percents": _DATA,  # Numbers that were read as shares may be percents, or the other way round.
    "doubtful_time_unit": _DATA,  # Times may be in another unit than the one that was taken.
    "encoding_guessed": None,  # The text is not UTF-8, and its encoding was guessed.
    "open_quote": _DATA,  # A quotation mark made several lines into one cell.
    "read_as_percents": None,  # The rows were read as percents.
    "row_names": None,  # The first cell of each row was taken as its name, as R writes it.
    "rows_skipped": None,  # Some rows were left out, for the reason given.
    "sheet_chosen": _DATA,  # Only one of a workbook's sheets was read.
    "similar_labels": _DATA,  # Labels that differ only slightly were kept apart.
    "table_chosen": None,  # Only one of the file's tables was read.
    "time_unit": None,  # Times were read in the unit that the file suggests.
    "time_unit_assumed": _DATA,  # The file gives no unit of time, so one was assumed.
    "two_digit_years": None,  # The century of two-digit years was assumed.
    # --- Matrices and states ---
    "default_guessed": None,  # A state was taken as default, although you did not name it.
    "defaults_merged": None,  # Several labels that mean default were made one state.
    "doubtful_default": _DATA,  # The state that was taken as default may be an ordinary grade.
    "doubtful_horizon": _DATA,  # The figures may cover another time than the one that was taken.
    "doubtful_order": _DATA,  # The first grade defaults most, so the order may be reversed.
    "doubtful_period": _DATA,  # A block that names no time was read as a period.
    "horizon_assumed": _DATA,  # A matrix does not say how long it covers, so that was assumed.
    "horizon_read": None,  # The time that the matrices cover was read from the file.
    "maybe_balances": None,  # The counts may be amounts of money, which would make intervals far too narrow.
    "mixed_scales": _DATA,  # The ratings come from the scales of several agencies.
    "moves_added_up": None,  # Rows that repeat a move were added up.
    "no_default_state": None,  # No state is default, so there are no probabilities of default (PDs).
    "no_migration": None,  # The data have defaults, but no moves between grades.
    "off_the_scale": _DATA,  # Some ratings are not on the scale of the others.
    "one_move_a_row": None,  # There is no column of counts, so each row was read as one move.
    "order_by_spelling": None,  # The states were ordered by their spelling.
    "order_guessed": _DATA,  # The states were ordered by their chance of default.
    "read_as_counts": _DATA,  # The rows were read as counts.
    "relies_on_guessed_order": _DATA,  # The result depends on an order of the states that was guessed.
    "repayment_kept": None,  # Repayment was kept as a state.
    "row_sums": _DATA,  # Some rows do not add up to what they should.
    "rows_rescaled": None,  # Rows that miss their total by rounding were rescaled.
    "states_out_of_order": _DATA,  # The result depends on the order of the states, which is not from best to worst.
    "states_sorted": None,  # The states were sorted from best to worst.
    "unknown_state": _DATA,  # A state with no row and no known meaning was taken as one that nobody leaves.
    "withdrawals": None,  # This says how withdrawn ratings were treated.
    "withdrawals_bias": _DATA,  # Dropping the withdrawn obligors raises a default rate materially.
    "withdrawals_dropped": None,  # Observations that end in a withdrawal were dropped.
    # --- Histories and default rates ---
    "changes_as_snapshots": _DATA,  # Records of rating changes seem to have been passed as snapshots.
    "cohorts_pooled": None,  # The default rates pool several cohorts.
    "cures": None,  # Some obligors left default, and this says how they were treated.
    "missing_end": _DATA,  # Defaults are recorded for longer than the survivors are.
    "no_moves": _DATA,  # No rating ever changes.
    "panel": None,  # The records are a regular panel, so an obligor leaves when its records stop.
    "panel_as_changes": _DATA,  # A panel's moves were taken to happen on the dates of its records.
    "rates_fall": _DATA,  # Cumulative default rates fall with time.
    "rates_missing": None,  # A dash or a zero after a positive rate was read as not observed.
    "same_day_conflict": None,  # An obligor had different ratings on one day.
    "series_kept_apart": None,  # An obligor's ratings from different agencies or currencies became separate histories.
    "series_merged": _DATA,  # Ratings that may come from different agencies or currencies were merged.
    "survivors_counted": None,  # The survivors' time after their last review was counted.
    "uneven_columns": _DATA,  # Columns that are numbered unevenly were taken to run forwards in time.
    "unreviewed_grades": _DATA,  # No obligor of some grade was ever reviewed again.
    # --- Portfolios ---
    "lgd_assumed": None,  # There is no loss given default (LGD), so a default loses the whole exposure.
    "lgd_from_recovery": None,  # The LGD was taken as 1 less the recovery.
    "maybe_total": _DATA,  # A row is the sum of all the others, and may be a total.
    "other_date": _DATA,  # The book or the forecasts are dated otherwise than `as_of=` says.
    "positions_repeated": _DATA,  # The positions come once for each date or scenario, and all were added up.
    "several_dates": _DATA,  # The rows have several reporting dates, and all were kept.
    "unusable_loan_terms": None,  # A loan term could not be read, which is an error once it is needed.
    "unusable_schedule": _DATA,  # The maturities or repayments could not be read, so positions are held whole.
    # --- Forecasts and the cycle ---
    "as_of_assumed": _DATA,  # The first period was taken to start now.
    "drivers_explain": None,  # This says how much of the cycle the drivers explain.
    "drivers_matched": None,  # The drivers' rows were matched to the periods in their order.
    "factors_from_migration": None,  # There are too few defaults, so the factors come mostly from migration.
    "forecast_matched": None,  # This says which series of the forecasts was used.
    "forecast_misnamed": _DATA,  # A series seems to be misnamed, so a covariate stays at today's value.
    "no_cycle": None,  # The periods differ no more than by chance.
    "no_forecast": None,  # A covariate has no forecast, so today's value holds.
    # A value lies far outside what the model was fitted to.
    # For a stress, or a forecast of the cycle's factor, it is a `DataWarning`.
    "out_of_range": _FIT,
    "overdispersion": None,  # One factor does not explain all the variation in defaults.
    "period_length_assumed": None,  # The periods are only numbered, so their length was assumed.
    "periods_missing": _DATA,  # The periods have a gap, through which the last values hold.
    "periods_read": _DATA,  # This says how the labels of the periods were read.
    "periods_skipped": None,  # Periods that were over by the reporting date were left out.
    "short_sample": None,  # The data may not span a whole cycle.
    "starts_later": _DATA,  # A forecast starts in the future, and was taken to hold from now.
    "weak_drivers": _FIT,  # The drivers explain little of the cycle.
    # --- Fits ---
    "calibration_misses": None,  # This says by how much the calibrated PDs miss the observed rates.
    "counts_rounded": None,  # The counts were rounded to whole obligors.
    "defaults_moved": None,  # Smoothing moved defaults between grades.
    "dependent_obligors": _FIT,  # The periods differ by more than chance, so intervals are too narrow.
    "exits_in_order": None,  # Exits were constrained, to keep the PDs in order.
    "finding": None,  # This is one finding of `diagnose`.
    "grades_without_data": _DATA,  # Some grades have no data, so their PDs are unknown.
    "grades_without_targets": None,  # Some grades have no default rates to be calibrated to.
    "hidden_defaults": _FIT,  # The fit has defaults that cure unseen within a period, which raises its PDs.
    "method_left_out": _FIT,  # A method was left out of a comparison.
    "no_defaults_seen": _FIT,  # No default was observed from some grades.
    "no_sample_size": _DATA,  # The shares have no sample size, so there are no intervals.
    "not_converged": _CONVERGENCE,  # A search or a Markov chain Monte Carlo run did not converge.
    "not_identified": _FIT,  # The data do not determine some rates or effects.
    "only_pds_fitted": None,  # Calibration fitted the PDs, and changed migration little.
    # The PDs are zero, or do not rise with the grade.
    # A fit shows this when it is printed, even if its `notes` do not hold it.
    "pd_order": None,
    "pds_contradicted": _FIT,  # The records contradict the fit's one-year PDs.
    "poor_fit": _FIT,  # The model is far from the data.
    "posterior_used": None,  # The figures come from a posterior that was fitted afresh.
    "prior_contradicted": _FIT,  # The prior outweighs data that contradict it.
    "prior_dominates": None,  # The prior, more than the data, sets some rates.
    "sample_size_assumed": None,  # The shares have no sample size, so one was assumed.
    "several_maxima": _CONVERGENCE,  # The likelihood has, or may have, more than one maximum.
    "summary_contradicted": _FIT,  # The data contradict the posterior's mode, but not its mean.
    "zero_rates": None,  # Some rates are estimated at zero.
    # --- Covariates and momentum ---
    # The table of loans has no schedules, so an indexed covariate does not amortise without a portfolio.
    "balances_held": None,
    "covariates_differ": _DATA,  # The portfolio's columns are not the values that its chains were made from.
    "covariate_frozen": _DATA,  # A covariate that changed in the records, by enough to matter, stays at today's value.
    "doubtful_index": _DATA,  # An index leaps as a rate of growth would, and not as a level.
    "today_assumed": _DATA,  # The forecasts lack one value of a series for today, so their first period gave it.
    "clock_differs": _DATA,  # A covariate moves with time at another speed than it did in the records.
    "covariate_as_labels": _DATA,  # A covariate holds both numbers and text, so its values became labels.
    "covariate_change_lost": _DATA,  # A covariate changes on rows that have no rating, which were skipped.
    "covariate_left_out": _DATA,  # A covariate is constant or collinear with others, so it has no effect.
    "cures_start_anew": None,  # A rating after a default starts a new history.
    "curves_extended": None,  # A curve that stops early goes on at its last hazard.
    "effects_dropped": _FIT,  # Effects that ran off to infinity were dropped.
    "errors_clustered": None,  # The errors of a covariate that all obligors share are clustered by date.
    "few_dates": _FIT,  # The effects of shared covariates rest on few dates.
    "latest_period": None,  # The rates are those of the fit's latest period.
    "level_by_place": _DATA,  # A number was taken as an interval's level, and not as a time.
    "momentum": None,  # The records show rating momentum.
    "momentum_reversed": _FIT,  # The fit finds the opposite of momentum.
    "no_momentum": _FIT,  # The records show no momentum, or are too few to show it.
    "outlier": None,  # A covariate has values that are far from its mean.
    "ratio_unsettled": _FIT,  # The records do not settle one of momentum's ratios.
    "reference_knot": None,  # This says which value a spline's effect is set against.
    "reference_label": None,  # This says which label the others are set against.
    "reference_move": None,  # This says which move the odds are set against.
    "relaxation_unsettled": _FIT,  # The records do not settle how fast momentum fades.
    "starts_with_the_records": None,  # The chain starts where the records do, and not today.
    "thin_snapshots": _FIT,  # The snapshots show so few moves that the intervals are too narrow.
    "uneven_steps": _DATA,  # Observations that are not one step long were dropped.
    # --- The simulation ---
    "already_in_default": _DATA,  # Some positions are rated as in default, or have a PD of 1.
    "costly_downgrades": _DATA,  # A downgrade would cost more than a default.
    "factors_independent": _DATA,  # Several factors were taken to be independent.
    "few_in_tail": _PRECISION,  # The run does not reach far enough into the tail for a figure and its error.
    "irc_below_idr": None,  # The incremental risk charge is below the charge for default alone, and this says why.
    "maturities_used": None,  # A default counts only before a position's maturity.
    "missing_pds": _DATA,  # Some grades that the book holds have a PD of nearly zero.
    "negative_capital": _PRECISION,  # In a lumpy book, positions that add to the risk get less than no capital.
    "new_short": _DATA,  # A trade is a short position on an obligor that the book does not hold.
    "no_irc": None,  # The incremental risk charge needs something that was not given.
    "no_maturities": _DATA,  # The book has maturities, but the trades have none.
    "no_rate": _DATA,  # Annuities have no interest rate, so they were repaid in equal parts.
    "doubtful_market_values": _DATA,  # Some market values are below the recovery, or far above the exposure.
    "factors_given": None,  # The scenarios take the factors that you gave, and count equally.
    # Only ratings are carried between steps, so the PDs are not those of a chain with momentum.
    "more_than_ratings": _DATA,
    # One draw of the factors covers more than a year, so those years are good or bad together.
    "one_draw_for_years": None,
    "doubtful_schedule": _DATA,  # Some instalments or balloons do not fit their loans' other terms.
    "no_time_left": _DATA,  # Some positions have no time left, and can lose nothing.
    "precision_missed": _PRECISION,  # The run stopped before it reached the precision.
    "rated_default": _DATA,  # A position is rated as in default, but has a PD below 1.
    "ratings_used": None,  # The book has both ratings and PDs, and the ratings were used.
    "repeated_defaults": _DATA,  # With resets, a position is expected to default more than once.
    "resets_within_matrices": None,  # Positions are reset within the period of one of the chain's matrices.
    "rough_parts": _PRECISION,  # The largest contributions have large errors.
    # The book could not be integrated, although `engine="integrate"` asked for that, so it was simulated.
    "simulated_instead": _PRECISION,
    "short_liquidity_horizon": None,  # A liquidity horizon is below Basel's floor of three months.
    "stressed": None,  # Every figure is conditional on a stress.
    "values_not_amounts": _DATA,  # The values are far below the exposures, as prices would be.
    # --- Provisions ---
    "days_at_limit": None,  # The days past due look like buckets, some of which lie exactly at a limit.
    "default_not_in_stage_3": _DATA,  # A loan is in default, but not in stage 3.
    # A forecast ends far from its usual level, and holding it there moves the provision much.
    "last_value_held": _DATA,
    "lgd_held": None,  # The model does not move the covariate of an LGD curve, so the LGDs stay at today's.
    # There are no original ratings, so each loan was taken to have been made in the best state.
    "original_rating_assumed": None,
    # No measure was chosen for staging, and the two would stage the loans differently.
    "staging_measure_assumed": _DATA,
    "late_with_no_time_left": _DATA,  # A loan is past due but has no time left, so it has no provision.
    "negative_exposure": _DATA,  # A negative exposure lowers the provision.
    "no_days_past_due": None,  # There are no days past due, so stages go by the PDs alone.
    "no_loans_in_common": _DATA,  # The two books of a movement share no loan.
    "no_original_pd": _DATA,  # Some loans have no original PD, so only arrears move them to stage 2.
    "not_discounted": None,  # There is no interest rate, so losses were not discounted.
    "purchased_credit_impaired": _DATA,  # Some loans came on the book already credit-impaired.
    "samples_disagree": _DATA,  # The sampled chains give provisions that are far from the model's own.
    "stage_assumed": None,  # There are no stages, so all performing loans went to stage 1.
    "values_not_used": _DATA,  # A provision uses the LGD and the exposure, and not the values.
    # --- Backtests ---
    "actual_series": None,  # The PDs use the economy as it turned out, so they test the model and not a forecast.
    "cell_failed": None,  # One grade in one period had more, or fewer, defaults than chance allows.
    "decile_failed": None,  # A decile of the PDs had more, or fewer, defaults than chance allows.
    "grade_failed": None,  # A grade had more, or fewer, over all periods together.
    "period_failed": None,  # A period had more, or fewer, over all grades together.
    "drivers_not_used": None,  # The cycle was tested over all economies, without its drivers.
    "findings_biased": _DATA,  # The counts leave out withdrawn obligors, which may be the cause of the findings.
    "from_time_zero": None,  # Every period was set against the chain's chances from its own time 0.
    # The model lets nobody default from some grades within a period, so they were not tested.
    "grades_not_tested": None,
    "moves_ruled_out": None,  # The model rules out moves that happened.
    # Some of the book's obligors had no performing rating in the histories at the start, and were left out.
    "obligors_not_found": _DATA,
    "withdrawals_censored": None,  # Withdrawn obligors were counted up to their withdrawal.
}
