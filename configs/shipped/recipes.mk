# Each shipped model from random weights, such as `make runs/shipped/default.npz`. docs/model-card.md gives the costs.
# A stage starts from the one that it depends on. FLAGS go to every stage.

RUNS := runs/shipped

$(RUNS)/small-0.1.npz: $(RUNS)/small_wide/done
$(RUNS)/default-0.2.npz: $(RUNS)/default_2/done $(RUNS)/default_3/done
$(RUNS)/default.npz: $(RUNS)/default_8/mean.npz $(RUNS)/default_9/done
$(RUNS)/stereo-0.2.npz: $(RUNS)/default_stereo/done
$(RUNS)/stereo.npz: $(RUNS)/signed_stereo/mean.npz
$(RUNS)/fast-0.2.npz: $(RUNS)/fast_3/done
$(RUNS)/fast.npz: $(RUNS)/fast_6/done

$(RUNS)/small_wide/done: $(RUNS)/small/done
$(RUNS)/default_1/done: $(RUNS)/small_wide/done
$(RUNS)/default_2/done: $(RUNS)/default_1/done
$(RUNS)/default_3/done: $(RUNS)/default_2/done
$(RUNS)/default_4/done: $(RUNS)/default-0.2.npz
$(RUNS)/default_5/done: $(RUNS)/default_4/done
$(RUNS)/default_4_and_5.npz: $(RUNS)/default_4/done $(RUNS)/default_5/done
$(RUNS)/default_6/done: $(RUNS)/default_4_and_5.npz
$(RUNS)/default_7/done: $(RUNS)/default_6/mean.npz
$(RUNS)/default_8/done: $(RUNS)/default_7/mean.npz
$(RUNS)/default_9/done: $(RUNS)/default_8/mean.npz
$(RUNS)/default_stereo/done: $(RUNS)/default_2/done
$(RUNS)/signed_stereo/done: $(RUNS)/default_8/mean.npz
$(RUNS)/fast_2/done: $(RUNS)/fast_1/done
$(RUNS)/fast_3/done: $(RUNS)/fast_2/done
$(RUNS)/fast_4/done: $(RUNS)/fast_3/done
$(RUNS)/fast_5/done: $(RUNS)/fast_4/done
$(RUNS)/fast_6/done: $(RUNS)/fast_5/done

$(RUNS)/%/done: | setup
	$(BIN)/python train.py --config configs/shipped/$*.py --workdir $(@D) --config.init_from=$(^:/done=) $(FLAGS)
	touch $@

# Of several checkpoints or stages, the weights are averaged.
$(RUNS)/%/mean.npz: $(RUNS)/%/done
	$(BIN)/python -m iofpl_jax export $(@D)/checkpoints/* -o $@

$(RUNS)/%.npz:
	$(BIN)/python -m iofpl_jax export $(^:/done=) -o $@
