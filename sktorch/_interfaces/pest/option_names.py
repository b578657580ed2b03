"""The names of PEST++'s options, by what each does to the answer.

They were checked against ``pest_data_structs.cpp`` and ``Pest.cpp`` of usgs/pestpp 5.2. An option
that is in none of these lists gets a warning.
"""

_ALIASES = {
    "ies_par_en": "ies_parameter_ensemble ies_par_csv ies_parameter_csv",
    "parcov": "parcov_filename parameter_covariance parameter_covariance_filename",
    "forecasts": "predictions forecast_names prediction_names",
    "obscov": "obscov_filename observation_covariance",
    "ies_obs_en": "ies_observation_ensemble ies_obs_csv ies_observation_csv",
    "ies_weight_en": "ies_weights_en ies_weight_ensemble ies_weights_ensemble",
}
_STANDARD = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}

_APPLIED = """
    ies_par_en ies_csv_by_reals parcov par_sigma_range ies_enforce_bounds tie_by_group
    ies_drop_conflicts ies_pdc_sigma_distance ies_no_noise
    ies_obs_en ies_phi_factor_file ies_phi_factors_by_real
    forecasts additional_ins_delimiters overdue_giveup_minutes pestmode dpoint
"""
APPLIED = frozenset(_APPLIED.split())

#: With what each does.
REFUSED = {
    "obscov": "gives other noise than the weights. A standard_deviation column can replace it",
    "ies_weight_en": "changes the weights",
    "enforce_tied_bounds": "narrows the bounds of the parameters that others are tied to",
}

_CONTROL_DATA = """
    rstfle precis numcom jacfile messfile rlambda1 rlamfac phiratsuf phiredlam numlam relparmax
    facparmax facorig phiredswh noptswitch splitswh noptmax phiredstp nphistp nphinored relparstp
    nrelpar icov icor ieig svdmode maxsing eigthresh eigwrite
    phimlim phimaccept fracphim wfinit wfmin wfmax wffac wftol iregadj
"""
_GAUSS_NEWTON = """
    max_n_super super_eigthresh super_eigthres n_iter_base n_iter_super svd_pack super_relparmax
    max_super_frz_iter max_reg_iter lambdas lambda_scale_fac iteration_summary der_forgive
    uncertainty base_jacobian base_jacobian_filename hotstart_resfile jac_scale glm_num_reals
    glm_accept_mc_phi glm_rebase_super glm_normal_form glm_iter_mc upgrade_augment upgrade_bounds
    auto_norm mat_inv global_opt de_f de_cr de_pop_size de_max_gen de_dither_f
"""
_ENSEMBLE_SMOOTHER = """
    ies_num_reals ies_restart_parameter_ensemble ies_restart_par_en
    ies_restart_observation_ensemble ies_restart_obs_en ies_use_approximate_solution
    ies_use_approx ies_lambda_mults ies_init_lam ies_initial_lambda ies_lambda_inc_fac
    ies_lambda_dec_fac ies_accept_phi_fac ies_subset_size ies_subset_how ies_reg_factor ies_reg_fac
    ies_use_prior_scaling ies_bad_phi ies_bad_phi_sigma ies_include_base ies_add_base
    ies_use_empirical_prior ies_group_draws ies_localizer ies_localize_how ies_loc_type
    ies_localization_type ies_localizer_forgive_missing ies_localizer_forgive_extra ies_autoadaloc
    ies_autoadaloc_sigma_dist ies_autoadaloc_indicator_pars ies_enforce_chglim ies_center_on
    ies_use_mda ies_mda_init_fac ies_mda_dec_fac ies_multimodal_alpha ies_n_iter_mean
    ies_n_iter_reinflate ies_reinflate_factor ies_update_by_reals
    ies_num_threads ies_upgrades_in_memory
"""
_OTHER_PROGRAMS = """
    sweep_parameter_csv_file sweep_par_csv sweep_parameter_file sweep_output_csv_file sweep_obs_csv
    sweep_output_file sweep_chunk sweep_forgive sweep_base_run sweep_include_regul_phi gsa_method
    gsa_morris_pooled_obs gsa_morris_obs_sen gsa_morris_p gsa_morris_r gsa_morris_delta
    gsa_sobol_samples gsa_sobol_par_dist
"""
_RUNNING_AND_SAVING = """
    max_run_fail overdue_resched_fac overdue_giveup_fac yamr_poll_interval panther_poll_interval
    condor_submit_file panther_agent_restart_on_error panther_agent_no_ping_timeout_secs
    panther_agent_freeze_on_fail panther_echo panther_transfer_on_finish panther_transfer_on_fail
    panther_master_timeout_milliseconds panther_master_echo_interval_milliseconds
    panther_persistent_workers num_tpl_ins_threads check_tplins fill_tpl_zeros
    forgive_unknown_args random_seed rand_seed ies_verbose_level ies_save_binary save_binary
    save_dense ies_ordered_binary ies_save_lambda_en ies_save_lambda_ensembles ies_save_rescov
    ensemble_output_precision debug_check_par_en_consistency
"""
#: They steer a method or a run manager, and leave the prior, the data and the model as they are.
HARMLESS = frozenset(
    " ".join(
        [_CONTROL_DATA, _GAUSS_NEWTON, _ENSEMBLE_SMOOTHER, _OTHER_PROGRAMS, _RUNNING_AND_SAVING]
    ).split()
)


def standard(name: str) -> str:
    """The one name for an option. PEST++ takes ``da_`` for ``ies_`` in any of them."""
    name = f"ies_{name[3:]}" if name.startswith("da_") else name
    return _STANDARD.get(name, name)
