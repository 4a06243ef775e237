"""Every note's code, with the class of its warning. `docs/notes.md` says what each one means.

A code is promised to users for good. One that is listed under a class may still be given as a plain note.
"""

_BY_WARNING = {
    "ConvergenceWarning": """
        not_converged several_maxima
    """,
    "DataWarning": """
        already_in_default as_of_assumed cells_not_checked changes_as_snapshots clock_differs column_not_used
        column_read costly_downgrades covariate_as_labels covariate_change_lost covariate_frozen covariate_left_out
        covariates_differ dashes_as_zero default_not_in_stage_3 doubtful_default doubtful_horizon doubtful_index
        doubtful_market_values doubtful_order doubtful_percents doubtful_period doubtful_schedule doubtful_time_unit
        factors_independent findings_biased forecast_misnamed grades_without_data horizon_assumed last_value_held
        late_with_no_time_left level_by_place maybe_total missing_end missing_pds mixed_scales more_than_ratings
        negative_exposure new_short no_effect no_loans_in_common no_maturities no_moves no_original_pd no_rate
        no_sample_size no_time_left obligors_not_found off_the_scale open_quote order_guessed other_date
        panel_as_changes periods_missing periods_read positions_repeated purchased_credit_impaired rated_default
        rates_fall read_as_counts relies_on_guessed_order repeated_defaults row_sums samples_disagree series_merged
        several_dates sheet_chosen similar_labels staging_measure_assumed starts_later states_out_of_order
        time_unit_assumed today_assumed uneven_columns uneven_steps unknown_state unreviewed_grades
        unusable_schedule values_not_amounts values_not_used withdrawals_bias
    """,
    "FitWarning": """
        dependent_obligors effects_dropped few_dates hidden_defaults method_left_out momentum_reversed
        no_defaults_seen no_momentum not_identified out_of_range pds_contradicted poor_fit prior_contradicted
        ratio_unsettled relaxation_unsettled summary_contradicted thin_snapshots weak_drivers
    """,
    "PrecisionWarning": """
        few_in_tail precision_missed rough_parts simulated_instead
    """,
    None: """
        actual_series balances_held blanks_as_zero calibration_misses cell_failed cohorts_pooled column_chosen
        column_skipped counts_rounded cures cures_start_anew curves_extended date_order days_at_limit decile_failed
        decimal_mark default_guessed defaults_merged defaults_moved drivers_explain drivers_matched drivers_not_used
        encoding_guessed errors_clustered exits_in_order factors_from_migration factors_given finding
        forecast_matched from_time_zero grade_failed grades_not_tested grades_without_targets horizon_read
        irc_below_idr labels_matched latest_period lgd_assumed lgd_from_recovery lgd_held maturities_used
        maybe_balances momentum moves_added_up moves_ruled_out no_cycle no_days_past_due no_default_state
        no_forecast no_irc no_migration not_discounted one_draw_for_years one_move_a_row only_pds_fitted
        order_by_spelling original_rating_assumed outlier overdispersion panel pd_order period_failed
        period_length_assumed periods_skipped posterior_used prior_dominates rates_missing ratings_used
        read_as_percents reference_knot reference_label reference_move repayment_kept resets_within_matrices
        row_names rows_rescaled rows_skipped same_day_conflict sample_size_assumed series_kept_apart
        short_liquidity_horizon short_sample stage_assumed starts_with_the_records states_sorted stressed
        survivors_counted table_chosen time_unit two_digit_years unclassified unusable_loan_terms what_was_read
        withdrawals withdrawals_censored withdrawals_dropped zero_rates
    """,
}
WARNING_OF = {code: warning for warning, codes in _BY_WARNING.items() for code in codes.split()}
